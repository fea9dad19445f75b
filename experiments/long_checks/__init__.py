"""Statistical checks over many runs, of which the tests hold a sample. CI runs them too."""
