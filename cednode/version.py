"""Apart from the package, which imports the layers above those that need this."""

__version__ = "0.2.0"
