"""The four assignments, by the names of their notebooks."""

from epilib.workbook.coursework.papers import case_series, chain_binomials, extinction, final_sizes

PAPERS = {
    "1-final-sizes": final_sizes.PAPER,
    "2-chain-binomials": chain_binomials.PAPER,
    "3-extinction": extinction.PAPER,
    "4-case-series": case_series.PAPER,
}
