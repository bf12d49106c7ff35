"""The job on finite input: plan the files, run the pipeline, then write its results in order."""
