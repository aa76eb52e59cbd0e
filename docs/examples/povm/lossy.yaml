_target_: my_measurement.LossyPauli
efficiency: [0.9, 0.6]
