"""Line 10 of Algorithm 3: Duo Louvain, with Leiden and polish."""
