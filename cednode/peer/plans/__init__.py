"""From a job and what set-up has measured, to the plan that a run follows."""
