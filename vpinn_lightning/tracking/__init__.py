"""This package keeps runs, metrics and artifacts in MLflow. A failure here never stops a training.

MLflow takes the settings below from the environment only, and reads some of them as it is imported.
Whatever the user has set is kept, and the servers that we start inherit the rest.
"""

import logging
import os

_SETTINGS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",
    # MLflow's own defaults spend minutes on every request to a server that is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "0",
    "MLFLOW_HTTP_RESPECT_RETRY_AFTER_HEADER": "false",
}
"""These defaults keep MLflow quiet, turn off its telemetry, and make its requests fail quickly."""

if "MLFLOW_LOGGING_LEVEL" not in os.environ:
    # In case MLflow was imported first, and has set up its loggers already.
    logging.getLogger("mlflow").setLevel(logging.CRITICAL)
for _name, _value in _SETTINGS.items():
    os.environ.setdefault(_name, _value)
