"""SBML: read through libSBML into the tables of a model file, and written as Level 3 Version 2."""
