"""The job and topology files: what they may say, and clear errors when they say something else."""

from cednode.job.address import Address
from cednode.job.job import Job, load_file, load_job
from cednode.job.topology import Topology

__all__ = ["Address", "Job", "Topology", "load_file", "load_job"]
