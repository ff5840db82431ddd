//! Fact A.5: the entrywise product of two factored matrices is factored by row-wise Kronecker
//! products, `(U₁V₁ᵀ) ∘ (U₂V₂ᵀ) = (U₁ ⊘ U₂)(V₁ ⊘ V₂)ᵀ`, exactly.

use lowrank::{LowRank, row_kronecker};

use crate::support::exact::{Draw, check, rational, times_transpose};

#[test]
fn entrywise_products_stay_factored() {
    fn property(draw: Draw) -> bool {
        let [rows, columns, first, second] = draw.sizes;
        let [u1, v1, u2, v2] = [
            draw.matrix(0, rows, first),
            draw.matrix(1, columns, first),
            draw.matrix(2, rows, second),
            draw.matrix(3, columns, second),
        ];
        let truth = times_transpose(&rational(u1.as_ref()), &rational(v1.as_ref()))
            * times_transpose(&rational(u2.as_ref()), &rational(v2.as_ref()));
        let [left, right] = [(&u1, &u2), (&v1, &v2)]
            .map(|(a, b)| rational(row_kronecker(a.as_ref(), b.as_ref()).unwrap().as_ref()));
        let product = LowRank::new(u1, v1)
            .unwrap()
            .hadamard(&LowRank::new(u2, v2).unwrap())
            .unwrap();
        truth == times_transpose(&left, &right)
            && truth == rational(product.to_dense().unwrap().as_ref())
    }
    check(property as fn(Draw) -> bool);
}
