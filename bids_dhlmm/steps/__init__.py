"""The pipeline's steps are functions from files to files, which Nipype's interfaces wrap."""
