"""A package, or workers would import the ``tests`` that some other libraries install."""
