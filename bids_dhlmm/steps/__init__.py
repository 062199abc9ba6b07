"""The pipeline's steps, as functions from files to files. Nipype's interfaces wrap these."""
