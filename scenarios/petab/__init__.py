"""PEtab version 1: a fit as the systems-biology world publishes it, in an SBML model and four kinds of table."""
