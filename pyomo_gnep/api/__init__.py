"""The public functions. Each runs the pipeline: model, game, search, certificate, result, model."""
