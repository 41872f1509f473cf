"""The release, known without the metadata that a copied or frozen package lacks."""

__version__ = "0.1.0"
