"""The command line and the configs, as Hydra reads them."""
