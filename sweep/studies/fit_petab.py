def is_petab(x): return False
def fit_petab(): pass
