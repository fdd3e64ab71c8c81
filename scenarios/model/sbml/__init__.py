"""SBML, read into the document of a model file and written from one."""
