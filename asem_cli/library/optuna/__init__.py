"""A sampler for Optuna. Only `asem_cli.OptunaSampler` imports this, so asem itself does not need Optuna."""
