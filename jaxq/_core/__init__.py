"""The object model: parameters and their domains, labelled inputs, and the `measure` decorator."""
