"""HiGHS, Ipopt, DAQP, PIQP and SCIP behind small interfaces. Each library is loaded on first use."""
