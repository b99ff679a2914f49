"""What every family shares: results, sampling, the bootstrap, parallel work and storage."""
