"""Drive an SWC cell in NEURON with its quasi-potentials: neuron_cell.py CELL.swc PSI.csv"""

import json
import sys

import numpy as np
import pandas
from neuron import h
from scipy.spatial import KDTree

h.load_file("stdrun.hoc")
h.load_file("import3d.hoc")
reader = h.Import3d_SWC_read()
reader.input(sys.argv[1])
h.Import3d_GUI(reader, False).instantiate(None)

# The table has a row for each sample of the file. Each segment takes the value along its section.
samples = KDTree(np.loadtxt(sys.argv[1])[:, 2:5])
psi_mv = pandas.read_csv(sys.argv[2])["psi_mv"].to_numpy()
by_segment = {}
for section in h.allsec():
    section.nseg = 1 + 2 * int(section.L / 40)
    section.insert("extracellular")
    points = range(section.n3d())
    rows = samples.query([(section.x3d(i), section.y3d(i), section.z3d(i)) for i in points])[1]
    along = [section.arc3d(i) / section.L for i in points]
    by_segment |= {segment: np.interp(segment.x, along, psi_mv[rows]) for segment in section}


def run(didt_a_per_us, pulse_ms, rest_ms):
    """Return the potential at the soma, over a square pulse and the time after it."""
    soma = h.Vector().record(h.soma[0](0.5)._ref_v)
    h.dt = 0.005
    h.finitialize(-65)
    for scale, duration in ((didt_a_per_us, pulse_ms), (0, rest_ms)):
        for segment, psi in by_segment.items():
            segment.e_extracellular = scale * psi
        h.continuerun(h.t + duration)
    return max(soma)


found = {}
run(1, 10, 0)  # without channels, the length constant is infinite
found["passive_mv"] = h.axon[0](0.999).v - h.axon[0](0.001).v
for section in h.allsec():
    section.insert("hh")
found["weak_peak_mv"] = run(1, 0.1, 10)
found["strong_peak_mv"] = run(1000, 0.1, 10)
print(json.dumps(found))
