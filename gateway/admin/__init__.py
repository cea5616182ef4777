"""What operators see and do: the admin API, the dashboard, reports and metrics."""
