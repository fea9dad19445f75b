"""The one object through which a method runs a model, whatever its kind and wherever it runs."""
