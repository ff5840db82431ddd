//! Reading `config.json`. The Python tests compare every model type and rule with transformers itself.

use rope_grad::{Layout, ModelConfig, ModelSettings, Rope, Scaling};

fn config(model_type: &str, fields: &str) -> ModelConfig {
    let json = format!(
        r#"{{"model_type": "{model_type}", "hidden_size": 32, "num_attention_heads": 4, {fields}}}"#
    );
    ModelConfig::from_json(json.as_bytes()).unwrap()
}

fn rope(model_type: &str, fields: &str) -> Rope {
    config(model_type, fields).settings().unwrap().rope.unwrap()
}

#[track_caller]
fn assert_refused(config: ModelConfig, words: &str) {
    let message = config.settings().unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}

#[track_caller]
fn assert_frequencies(rope: &Rope, want: [f64; 4]) {
    assert!(
        rope.frequencies()
            .iter()
            .zip(want)
            .all(|(got, want)| (got / want - 1.0).abs() < 1e-6),
        "{:?}",
        rope.frequencies()
    );
}

#[test]
fn every_spelling_of_one_rule_gives_the_same_rotation() {
    let want = Rope::new(8, 500.0, Layout::Half)
        .unwrap()
        .scaled(Scaling::Linear { factor: 4.0 })
        .unwrap();
    for fields in [
        r#""rope_theta": 500, "rope_scaling": {"type": "linear", "factor": 4}"#,
        r#""rope_theta": 500.0, "rope_parameters": null, "rope_scaling": {"type": "dynamic", "rope_type": "linear", "factor": 4.0}"#,
        r#""rope_theta": 7, "head_dim": null, "rope_scaling": {}, "rope_parameters": {"rope_type": "linear", "factor": 4, "rope_theta": 500}"#,
        r#""rope_theta": 500, "rope_parameters": {"rope_type": "default", "rope_theta": 7}, "rope_scaling": {"rope_type": null, "type": "linear", "factor": 4}"#,
        r#""text_config": {"model_type": "llama", "head_dim": 8, "rope_theta": 500, "rope_scaling": {"type": "linear", "factor": 4}}"#,
    ] {
        assert_eq!(rope("llama", fields), want, "{fields}");
    }
}

#[test]
fn no_length_changes_a_later_one() {
    let dynamic = rope(
        "llama",
        r#""max_position_embeddings": 16, "rope_scaling": {"type": "dynamic", "factor": 2}"#,
    );
    let bases = [8, 32, 8]
        .map(|length| (dynamic.for_length(length).theta().unwrap() * 100.0).round() / 100.0);
    assert_eq!(bases, [10_000.0, 43_267.49, 10_000.0]);
    assert_eq!(dynamic.for_length(32).for_length(8), dynamic.for_length(32));
}

#[test]
fn the_blending_rules_have_the_values_worked_out_by_hand() {
    // Over 256 positions the four pairs make 40.7, 4.07, 0.407 and 0.0407 turns.
    let yarn = rope(
        "qwen2",
        r#""rope_scaling": {"type": "yarn", "factor": 4, "original_max_position_embeddings": 256}"#,
    );
    assert_frequencies(&yarn, [1.0, 0.0625, 0.0025, 0.00025]);
    assert!((yarn.attention_factor() - 1.138_629_4).abs() < 1e-7);
    let llama3 = r#""rope_scaling": {"rope_type": "llama3", "factor": 8, "low_freq_factor": 1, "high_freq_factor": 5, "original_max_position_embeddings": 256}"#;
    assert_frequencies(
        &rope("llama", llama3),
        [1.0, 0.079_751_77, 0.00125, 0.000125],
    );
    let long = rope(
        "phi3",
        r#""original_max_position_embeddings": 64, "max_position_embeddings": 4096, "rope_scaling": {"type": "su", "short_factor": [1, 1, 1, 2], "long_factor": [1, 2, 4, 8]}"#,
    );
    assert_frequencies(&long.for_length(64), [1.0, 0.1, 0.01, 0.0005]);
    assert_frequencies(&long.for_length(65), [1.0, 0.05, 0.0025, 0.000125]);
    assert!((long.attention_factor() - 2_f64.sqrt()).abs() < 1e-12);
}

#[test]
fn the_model_type_fills_in_what_the_file_leaves_out() {
    let summary = |ModelSettings { rope, scale, .. }| {
        rope.map(|rope: Rope| {
            (
                rope.layout(),
                rope.rotary_dim(),
                rope.theta().unwrap(),
                scale,
            )
        })
    };
    let read =
        |model_type, fields| summary(config(model_type, fields).settings().unwrap()).unwrap();
    assert_eq!(
        read("cohere", r#""head_dim": 16"#),
        (Layout::Interleaved, 16, 5e5, 0.25)
    );
    assert_eq!(
        read("gpt_neox", r#""head_dim": 16, "rotary_emb_base": 77"#),
        (Layout::Half, 4, 77.0, 0.25)
    );
    assert_eq!(
        read("gptj", r#""head_dim": 16, "rotary_dim": 6"#),
        (Layout::Interleaved, 6, 1e4, 0.25)
    );
    assert_eq!(
        read("gemma2", r#""query_pre_attn_scalar": 4"#),
        (Layout::Half, 256, 1e4, 0.5)
    );
    assert_eq!(
        read("granite", r#""partial_rotary_factor": 0.5"#),
        (Layout::Half, 8, 1e4, 1.0)
    );
}

#[test]
fn layers_that_differ_need_a_number() {
    let gemma = config(
        "gemma3_text",
        r#""num_hidden_layers": 6, "sliding_window": 9, "rope_scaling": {"rope_type": "linear", "factor": 8}"#,
    );
    assert_refused(gemma.clone(), "layer number");
    assert_refused(gemma.clone().layer(6), "no layer 6");
    let [sliding, full] = [4, 5].map(|layer| gemma.clone().layer(layer).settings().unwrap());
    let summary = |settings: ModelSettings| {
        (
            settings.not_applied,
            settings
                .rope
                .map(|rope| (rope.theta(), rope.frequencies()[0])),
        )
    };
    assert_eq!(
        summary(sliding),
        (
            vec!["sliding_window = 9".to_owned()],
            Some((Some(1e4), 1.0))
        )
    );
    assert_eq!(summary(full), (vec![], Some((Some(1e6), 0.125))));
    assert_eq!(
        config("smollm3", r#""num_hidden_layers": 4"#)
            .layer(3)
            .settings()
            .unwrap()
            .rope,
        None
    );
}

#[test]
fn nothing_unknown_becomes_a_default() {
    let unknown = config("novel", r#""rope_theta": 9"#);
    assert_refused(unknown.clone(), "layout");
    assert_eq!(
        unknown.layout(Layout::Interleaved).settings().unwrap().rope,
        Rope::new(8, 9.0, Layout::Interleaved).ok()
    );
    for (fields, words) in [
        (r#""rope_scaling": {"type": "mrope"}"#, "mrope"),
        (r#""rope_scaling": {"factor": 2}"#, "rope_type"),
        (r#""rope_scaling": {"type": "linear"}"#, "needs factor"),
        (
            r#""rope_scaling": {"type": "linear", "factor": 0}"#,
            "positive",
        ),
        (
            r#""rope_scaling": {"type": "longrope", "short_factor": [1], "long_factor": [1]}"#,
            "needs 4",
        ),
        (r#""rope_theta": "high""#, "rope_theta must be a number"),
        (r#""head_dim": 7"#, "even"),
        (r#""rope_theta": -Infinity"#, "rope_theta must be a number"),
        (r#""alibi": true"#, "alibi"),
    ] {
        assert_refused(config("llama", fields), words);
    }
}

#[test]
fn an_unknown_type_says_what_was_assumed_and_what_was_not_read() {
    let fields = r#""swa_rope_theta": 5, "attn_scale": 0.1, "attn_config": {"rope_theta": 3}, "mlp_scale": 2,
        "rope_theta": 9, "properties": 1, "rope_scaling": {"type": "default", "mrope_section": [2, 1, 1]}"#;
    let novel = config("novel", fields).layout(Layout::Half);
    assert_eq!(
        novel.settings().unwrap().assumption.unwrap(),
        "model type \"novel\" is not known, so Llama's rules are assumed for every layer: half layout, 8 channels, base 9, \
         scale 0.353553; not read: attn_config.rope_theta = 3, attn_scale = 0.1, mrope_section = [2,1,1], swa_rope_theta = 5"
    );
    let known = config("llama", fields).layout(Layout::Interleaved);
    assert_eq!(known.settings().unwrap().assumption, None);
}

#[test]
fn a_key_that_the_model_ignores_is_named_if_it_would_matter() {
    for (model_type, fields, named) in [
        (
            "llama",
            r#""partial_rotary_factor": 0.5"#,
            Some("partial_rotary_factor"),
        ),
        (
            "llama",
            r#""rope_parameters": {"partial_rotary_factor": 0.5}"#,
            Some("partial_rotary_factor"),
        ),
        (
            "llama",
            r#""partial_rotary_factor": 1, "rotary_dim": 8"#,
            None,
        ),
        (
            "qwen2",
            r#""attention_multiplier": 3"#,
            Some("attention_multiplier"),
        ),
        ("gpt_neox", r#""rope_theta": 9"#, Some("rope_theta")),
        ("gpt_neox", r#""rope_theta": 10000"#, None),
    ] {
        let settings = config(model_type, fields).settings().unwrap();
        let plain = config(model_type, r#""other": 1"#).settings().unwrap();
        assert_eq!((settings.rope, settings.scale), (plain.rope, plain.scale));
        let keys = settings
            .not_applied
            .iter()
            .filter_map(|note| note.split(',').next());
        assert!(keys.eq(named), "{:?}", settings.not_applied);
    }
}

#[test]
fn pythons_infinity_may_stand_where_nothing_is_read() {
    let fields = r#""limits": [0.0, Infinity,-Infinity, NaN, 1e999], "note": "é \" NaN \\", "rope_theta": 5e2"#;
    assert_eq!(rope("llama", fields).theta(), Some(500.0));
}

#[test]
fn any_editors_encoding_is_read_and_a_mistake_names_its_line() {
    let text = "{\r\n\"model_type\": \"llama\",\r\n\"_name\": \"é\",\r\n\"head_dim\": 8\r\n}";
    let read = |bytes: Vec<u8>| ModelConfig::from_json(&bytes).unwrap().settings().unwrap();
    for text in [text.to_owned(), format!("\u{feff}{text}")] {
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        assert!(
            [
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
                text.clone().into_bytes()
            ]
            .map(read)
            .iter()
            .all(|settings| settings.head_dim == 8)
        );
    }
    assert!(
        ModelConfig::from_json(text.replace("8", "8 8").as_bytes())
            .unwrap_err()
            .to_string()
            .contains("line 4")
    );
}
