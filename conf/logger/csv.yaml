# Writes csv/version_<n>/metrics.csv in the run's folder, with a new version for each resume.
csv:
  _target_: lightning.pytorch.loggers.CSVLogger
  name: csv
