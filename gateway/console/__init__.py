"""What operators see and do: the admin API, the dashboard, metrics and alerts."""
