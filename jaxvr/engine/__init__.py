"""The pipeline: key, sampler, proposal, inputs, model and controls, running sums, `Estimate`."""
