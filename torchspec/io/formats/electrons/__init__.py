"""The formats of electron spectrometers and their software."""
