"""The process that opens a model, so that a hostile or broken one can harm nothing else."""
