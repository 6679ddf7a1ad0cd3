"""From a caller's arguments to a model: restoration, segmentation and the automatic weight."""
