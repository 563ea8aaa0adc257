"""Does heat help? The experiment behind docs/results.md. `plan` says what decides it."""
