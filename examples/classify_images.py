"""How does a Tucker step compare with PCA in front of a classifier?"""

from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from sktucker import TuckerHOOI

digits = load_digits()
steps = {
    "PCA, 20 components": (PCA(20), digits.data),
    "Tucker, 20 basis images": (TuckerHOOI((20, 7, 6), center=True), digits.images),
    "Tucker, a 5 x 4 core per image": (TuckerHOOI((None, 5, 4), center=True), digits.images),
}
for name, (step, X) in steps.items():
    accuracy = cross_val_score(make_pipeline(step, SVC()), X, digits.target).mean()
    print(f"{name:<32} accuracy {accuracy:.3f}")
