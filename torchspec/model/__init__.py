"""One description of peaks, bounds, links and priors; model files; and the compiler to a `SpectrumModel`."""
