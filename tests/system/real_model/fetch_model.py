"""Downloads SmolLM2 and writes it in llama.cpp's format: `python fetch_model.py model.gguf`.

It runs in an environment of its own, made from requirements.txt. llama.cpp's converter would need PyTorch.
"""

import json
import sys
import tempfile
from pathlib import Path

import gguf
import numpy
import safetensors
from huggingface_hub import hf_hub_download

REPOSITORY = "HuggingFaceTB/SmolLM2-135M-Instruct"
ARCHITECTURE = gguf.MODEL_ARCH.LLAMA


def main(target):
    # Built aside, so that make never takes half a model for a whole one.
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:

        def download(name):
            return Path(hf_hub_download(REPOSITORY, name, cache_dir=scratch)).read_bytes()

        config, draft = json.loads(download("config.json")), Path(scratch, target.name)
        writer = gguf.GGUFWriter(draft, gguf.MODEL_ARCH_NAMES[ARCHITECTURE])
        add_shape(writer, config)
        add_tokenizer(writer, config, json.loads(download("tokenizer.json")))
        add_weights(writer, config, download("model.safetensors"))
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_tensors_to_file()
        writer.close()
        draft.replace(target)


def add_shape(writer, config):
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_rope_freq_base(config["rope_theta"])
    writer.add_rope_dimension_count(head_size(config))


def add_tokenizer(writer, config, tokenizer):
    tokens = {number: token for token, number in tokenizer["model"]["vocab"].items()}
    kinds = dict.fromkeys(tokens, gguf.TokenType.NORMAL)
    kinds |= {added["id"]: gguf.TokenType.CONTROL for added in tokenizer["added_tokens"]}
    merges = tokenizer["model"]["merges"]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list([tokens[number] for number in range(len(tokens))])
    writer.add_token_types([kinds[number] for number in range(len(tokens))])
    writer.add_token_merges([" ".join(pair) if isinstance(pair, list) else pair for pair in merges])
    writer.add_add_bos_token(False)
    writer.add_bos_token_id(config["bos_token_id"])
    writer.add_eos_token_id(config["eos_token_id"])


def add_weights(writer, config, content):
    """Adds them as 32-bit floats, which conda-forge's build multiplies with MKL. Its own kernels lack AVX."""
    names = gguf.get_tensor_name_map(ARCHITECTURE, config["num_hidden_layers"])
    for name, tensor in sorted(safetensors.deserialize(content)):
        if tensor["dtype"] != "BF16":
            sys.exit(f"{name} of {REPOSITORY} is {tensor['dtype']}, and only BF16 can be converted.")
        stored = numpy.frombuffer(tensor["data"], numpy.uint8)
        weights = gguf.dequantize(stored, gguf.GGMLQuantizationType.BF16).reshape(tensor["shape"])
        if name.endswith(("q_proj.weight", "k_proj.weight")):
            weights = weights[rotary_order(len(weights), head_size(config))]
        writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), weights)


def head_size(config):
    return config["hidden_size"] // config["num_attention_heads"]


def rotary_order(rows, size):
    """Orders the rows for llama.cpp, which rotates neighbours. Hugging Face pairs a head's first half with its last."""
    half = size // 2
    return [head + row + side for head in range(0, rows, size) for row in range(half) for side in (0, half)]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
