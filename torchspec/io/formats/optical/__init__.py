"""The formats of Raman and other optical spectrometers."""
