"""The study of Guo, Xu and Zariphopoulou, section 4, regenerated claim by claim."""
