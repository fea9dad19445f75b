"""Progress on disk: whose it is, and how each kind of run is saved and resumed."""
