"""Files that run a job elsewhere: in containers, on devices, or in a cluster."""
