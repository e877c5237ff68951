"""The files that users read and write: settings, receivers, recordings, tables and plots."""
