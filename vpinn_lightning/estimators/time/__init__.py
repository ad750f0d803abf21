"""The error over time: eta, an estimate, the certificate, and the outputs' intervals."""
