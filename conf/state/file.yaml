_target_: torchqst.cli.config.state_from_file
path: ???
