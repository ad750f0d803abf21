"""The MLflow models that users have stored name the module `pyfunc` here, so it cannot move."""
