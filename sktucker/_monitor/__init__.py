"""`TuckerMonitor`: alarms from Hotelling's T² and the squared residual Q."""
