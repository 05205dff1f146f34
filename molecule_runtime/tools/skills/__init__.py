"""Gives a model its skills: their instructions, their files and their tools. Loading the tools runs agent code."""
