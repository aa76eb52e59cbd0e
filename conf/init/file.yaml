_target_: torchqst.cli.config.init_from_file
path: ???
