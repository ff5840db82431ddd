//! The layer against PyTorch's, whose weights and results `python/tests/candle_layers.py` recorded.

use candle_core::{DType, Device, IndexOp, Module, Result, Tensor, Var};
use candle_nn::{VarBuilder, VarMap};
use rope_grad_candle::{LongAttention, LongConfig};

fn recorded(dtype: DType) -> Result<VarBuilder<'static>> {
    VarBuilder::from_slice_safetensors(include_bytes!("layers.safetensors"), dtype, &Device::Cpu)
}

fn input(file: &VarBuilder<'_>) -> Result<(Tensor, Tensor)> {
    Ok((
        file.get((2, 24, 8), "x")?,
        file.get((2, 24), "mask")?.to_dtype(DType::U8)?,
    ))
}

fn changed(change: impl FnOnce(&mut LongConfig)) -> LongConfig {
    let mut config = LongConfig::new(8);
    config.window = 9;
    change(&mut config);
    config
}

fn configs() -> [(&'static str, LongConfig); 5] {
    [
        (
            "plain",
            changed(|c| (c.local_heads, c.local_dim, c.global_heads) = (2, 5, 2)),
        ),
        ("recall", LongConfig::for_recall(8)),
        (
            "encoder",
            changed(|c| (c.local_heads, c.causal) = (2, false)),
        ),
        ("local", changed(|c| c.global_heads = 0)),
        ("global", changed(|c| c.local_heads = 0)),
    ]
}

fn assert_near(got: &Tensor, want: &Tensor, within: f64, name: &str) -> Result<()> {
    assert_eq!(got.shape(), want.shape(), "{name}");
    let [got, want] = [got, want].map(|x| x.to_dtype(DType::F64)?.flatten_all()?.to_vec1::<f64>());
    for (got, want) in got?.into_iter().zip(want?) {
        assert!(
            (got - want).abs() <= within * (1.0 + want.abs()),
            "{name}: {got}, not {want}"
        );
    }
    Ok(())
}

#[test]
fn it_starts_and_computes_as_pytorchs_layer_does() -> Result<()> {
    let file = recorded(DType::F32)?;
    let (x, mask) = input(&file)?;
    for (name, config) in configs() {
        let (file, variables) = (file.pp(name), VarMap::new());
        let layer = LongAttention::new(
            config,
            VarBuilder::from_varmap(&variables, DType::F32, &Device::Cpu),
        )?;
        let mut variables = variables.data().lock().unwrap().clone();
        for (key, variable) in &variables {
            if key == "in_proj.weight" {
                let last = variable
                    .i(variable.dim(0)? - 1)?
                    .abs()?
                    .max_all()?
                    .to_scalar::<f32>()?;
                assert!(last <= 8_f32.sqrt().recip() && (last == 0.0) == (name == "recall"));
            } else if !key.contains("proj") {
                assert_near(
                    variable,
                    &file.pp("start").get(variable.shape(), key)?,
                    1e-6,
                    key,
                )?;
            }
            variable.set(&file.get(variable.shape(), key)?)?;
        }
        let x = Var::from_tensor(&x)?;
        let out = layer.forward_masked(&x, &mask)?;
        assert_near(&out, &file.get(x.shape(), "out")?, 1e-5, name)?;
        assert_near(&layer.forward(&x.i(..1)?)?, &out.i(..1)?, 1e-5, name)?;
        let gradients = out.sqr()?.sum_all()?.backward()?;
        variables.insert("x".into(), x);
        variables.retain(|key, variable| !key.contains("proj") && variable.elem_count() > 0);
        for (key, variable) in variables {
            let want = file.get(variable.shape(), &format!("grad_{key}"))?;
            assert_near(gradients.get(&variable).unwrap(), &want, 1e-3, &key)?;
        }
    }
    Ok(())
}

#[test]
fn decoding_gives_the_same_rows_and_rows_can_be_selected() -> Result<()> {
    for (dtype, within) in [(DType::F32, 3e-3), (DType::F64, 3e-3), (DType::F16, 0.05)] {
        let file = recorded(dtype)?;
        let (x, mask) = input(&file)?;
        let x = (mask.unsqueeze(2)?.broadcast_as(x.shape())?).where_cond(&x, &(&x * f64::NAN)?)?;
        for (name, config) in configs().into_iter().filter(|(_, config)| config.causal) {
            let layer = LongAttention::new(config, file.pp(name))?;
            let mut all = [
                x.clone(),
                mask.clone(),
                file.pp(name).get(x.shape(), "out")?,
            ];
            assert_near(&layer.forward_masked(&x, &mask)?, &all[2], within, name)?;
            let mut cache = None;
            for piece in [0..1, 1..12, 12..12, 12..13, 13..14, 14..15, 15..23, 23..24] {
                let [x, mask, want] = all.each_ref().map(|x| x.i((.., piece.clone())).unwrap());
                let (out, next) = layer.decode(&x, cache.as_ref(), Some(&mask))?;
                assert_near(&out, &want, within, name)?;
                cache = Some(next.select(&[1, 0, 0])?);
                let rows = Tensor::new(&[1_u32, 0, 0], &Device::Cpu)?;
                all = all.map(|x| x.index_select(&rows, 0).unwrap());
            }
        }
    }
    Ok(())
}

#[test]
fn what_does_not_fit_is_named() -> Result<()> {
    fn refused<T>(result: Result<T>, word: &str) {
        let message = result.err().expect(word).to_string();
        assert!(message.contains(word), "{message}");
    }
    let file = recorded(DType::F32)?;
    let (x, mask) = input(&file)?;
    let [plain, recall, encoder, ..] =
        configs().map(|(name, config)| LongAttention::new(config, file.pp(name)).unwrap());
    for (config, word) in [
        (changed(|c| c.window = 0), "window"),
        (changed(|c| c.local_heads = usize::MAX), "local_heads"),
        (changed(|c| c.logit_bound = f64::NAN), "logit_bound"),
        (changed(|c| c.tolerance = 0.0), "tolerance"),
        (LongConfig::new(8), "in_proj.weight"),
    ] {
        refused(LongAttention::new(config, file.pp("plain")), word);
    }
    refused(plain.forward(&x.i(0)?), "x must be");
    refused(plain.forward_masked(&x, &mask.i(..1)?), "key_mask");
    refused(encoder.decode(&x, None, None), "causal");
    let (_, cache) = plain.decode(&x, None, None)?;
    refused(recall.decode(&x, Some(&cache), None), "another layer");
    refused(plain.decode(&x.i(..1)?, Some(&cache), None), "batch");
    refused(
        plain.decode(&(x.i((.., ..1))? * f64::NAN)?, Some(&cache), None),
        "NaN",
    );
    refused(cache.select(&[2]), "no row 2");
    Ok(())
}
