"""List the works that the methods cite."""

#: By the words that cite them.
REFERENCES = {
    "Yue, Lila and Shojaie": "Yue, K., Lila, E. and Shojaie, A. (2024). Inference for "
    "Heterogeneous Graphical Models using Doubly High-Dimensional Linear-Mixed Models. "
    "arXiv:2403.10034.",
    "Bell and McCaffrey, 2002": "Bell and McCaffrey (2002). Bias reduction in standard errors for "
    "linear regression with multi-stage samples. Survey Methodology 28:169–181.",
    "Davidson and Flachaire, 2008": "Davidson and Flachaire (2008). The wild bootstrap, tamed at "
    "last. Journal of Econometrics 146:162–169.",
    "Tipton and Pustejovsky, 2015": "Tipton and Pustejovsky (2015). Small-sample adjustments for "
    "tests of moderators and model fit using robust variance estimation in meta-regression. "
    "Journal of Educational and Behavioral Statistics 40:604–634.",
    "Cole et al., 2019": "Cole et al. (2019). Task activations produce spurious but systematic "
    "inflation of task functional connectivity estimates. NeuroImage 189:1–18.",
    "Smyth, 2004": "Smyth (2004). Linear models and empirical Bayes methods for assessing "
    "differential expression in microarray experiments. Statistical Applications in Genetics and "
    "Molecular Biology 3:3.",
    "Winkler et al., 2016": "Winkler et al. (2016). Non-parametric combination and related "
    "permutation tests for neuroimaging. Human Brain Mapping 37:1486–1511.",
    "Zalesky et al., 2010": "Zalesky et al. (2010). Network-based statistic: identifying "
    "differences in brain networks. NeuroImage 53:1197–1207.",
    "Varoquaux et al., 2010": "Varoquaux et al. (2010). Detection of brain functional-connectivity "
    "difference in post-stroke patients using group-level covariance modeling. MICCAI 2010, "
    "Lecture Notes in Computer Science 6361:200–208.",
    "Mehta et al., 2024": "Mehta et al. (2024). XCP-D: a robust pipeline for the post-processing "
    "of fMRI data. Imaging Neuroscience 2:1–26.",
    "Waller et al., 2022": "Waller et al. (2022). ENIGMA HALFpipe: interactive, reproducible, and "
    "efficient analysis for resting-state and task-based fMRI data. Human Brain Mapping "
    "43:2727–2742.",
    "Schaefer et al., 2018": "Schaefer et al. (2018). Local-global parcellation of the human "
    "cerebral cortex from intrinsic functional connectivity MRI. Cerebral Cortex 28:3095–3114.",
    "Dadi et al., 2020": "Dadi et al. (2020). Fine-grain atlases of functional modes for fMRI "
    "analysis. NeuroImage 221:117126.",
    "Abraham et al., 2014": "Abraham et al. (2014). Machine learning for neuroimaging with "
    "scikit-learn. Frontiers in Neuroinformatics 8:14.",
    "Benjamini and Hochberg, 1995": (
        "Benjamini and Hochberg (1995). Controlling the false discovery rate: a practical and "
        "powerful approach to multiple testing. Journal of the Royal Statistical Society B "
        "57:289–300."
    ),
    "Esteban et al., 2019": "Esteban et al. (2019). fMRIPrep: a robust preprocessing pipeline for "
    "functional MRI. Nature Methods 16:111–116.",
    "Gorgolewski et al., 2011": (
        "Gorgolewski et al. (2011). Nipype: a flexible, lightweight and extensible neuroimaging "
        "data processing framework in Python. Frontiers in Neuroinformatics 5:13."
    ),
    "Crawford and Howell, 1998": "Crawford and Howell (1998). Comparing an individual's test score "
    "against norms derived from small samples. The Clinical Neuropsychologist 12:482–486.",
    "Rubinov and Sporns, 2010": "Rubinov and Sporns (2010). Complex network measures of brain "
    "connectivity: uses and interpretations. NeuroImage 52:1059–1069.",
    "Chan et al., 2014": "Chan et al. (2014). Decreased segregation of brain systems across the "
    "healthy adult lifespan. Proceedings of the National Academy of Sciences 111:E4997–E5006.",
    "van den Heuvel et al., 2017": "van den Heuvel et al. (2017). Proportional thresholding in "
    "resting-state fMRI functional connectivity networks and consequences for patient-control "
    "connectome studies: issues and recommendations. NeuroImage 152:437–449.",
    "Pesaran and Smith, 1995": "Pesaran and Smith (1995). Estimating long-run relationships from "
    "dynamic heterogeneous panels. Journal of Econometrics 68:79–113.",
    "Haufe et al., 2013": "Haufe et al. (2013). A critical assessment of connectivity measures for "
    "EEG data: a simulation study. NeuroImage 64:120–133.",
    "Westfall and Young, 1993": "Westfall and Young (1993). Resampling-Based Multiple Testing. "
    "Wiley.",
    "Girardi et al., 2024": "Girardi et al. (2024). Post-selection inference in multiverse "
    "analysis (PIMA): an inferential framework based on the sign flipping score test. "
    "Psychometrika 89:542–568.",
    "Holm, 1979": "Holm (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6:65–70.",
}


def references_in(text: str) -> list[str]:
    return sorted(reference for citation, reference in REFERENCES.items() if citation in text)


#: How both the population's and the contrasts' tests describe it.
MODERATION = (
    "each edge's variance was moderated towards what its regions' other edges predict, with an "
    "empirical prior on a grid (after Smyth, 2004)."
)
