"""Fine-tunes a pretrained encoder with LoRA, to tell a quotation's topic. Each site has two of six.

It is an ordinary `Trainer` script, and one callback:

    p2pagent run network.toml -- python train.py

The quotations are those of the program `fortune`. They are read from the agent's `data` folder, or
else from where Debian's package fortunes puts them.
"""

import argparse
import os
import random
import sys
from pathlib import Path

import peft
import transformers

from p2pagent.transformers import P2PTrainerCallback

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
FOLDER = Path(os.environ.get("P2PAGENT_DATA", "/usr/share/games/fortunes"))
SITES = {"north": ["computers", "law"], "middle": ["science", "food"], "south": ["politics", "art"]}
TOPICS = [topic for topics in SITES.values() for topic in topics]
BATCH, RATE, STEPS = 8, 1e-3, 300


def read(tokenizer, topics: list[str], *, held_out: bool) -> list[dict]:
    """Of each topic, 60 quotations are held out, and up to 400 others train."""
    rows = []
    for topic in topics:
        try:
            texts = (FOLDER / topic).read_text(errors="replace").split("\n%\n")
        except OSError as error:
            sys.exit(f"{error}; install fortunes, or name its folder as the agent's data")
        random.Random(0).shuffle(texts)
        for text in texts[:60] if held_out else texts[60:460]:
            tokens = tokenizer(text, truncation=True, max_length=32)
            rows.append({**tokens, "labels": TOPICS.index(topic)})
    return rows


def base_model() -> transformers.PreTrainedModel:
    transformers.set_seed(0)  # Sites that start alike need not send their first weights.
    return transformers.AutoModelForSequenceClassification.from_pretrained(
        MODEL, num_labels=len(TOPICS)
    )


def with_lora(model: transformers.PreTrainedModel) -> peft.PeftModel:
    settings = peft.LoraConfig(task_type="SEQ_CLS", r=8, target_modules=["query", "value"])
    return peft.get_peft_model(model, settings)


def main() -> int:
    parser = argparse.ArgumentParser(description="Train one site's copy of the adapter.")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    name = os.environ.get("P2PAGENT_NAME", "")
    out = Path(os.environ.get("P2PAGENT_OUT", "results"), name)

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    network = P2PTrainerCallback()
    trainer = transformers.Trainer(
        with_lora(base_model()),
        transformers.TrainingArguments(
            out / "trainer",
            max_steps=arguments.steps,
            per_device_train_batch_size=BATCH,
            learning_rate=RATE,
            seed=arguments.seed,
            logging_steps=5,
            save_strategy="no",
            dataloader_pin_memory=False,
            disable_tqdm=True,
        ),
        train_dataset=read(tokenizer, SITES.get(name, TOPICS), held_out=False),
        processing_class=tokenizer,
        callbacks=[network],
    )
    trainer.remove_callback(transformers.PrinterCallback)  # `p2pagent run` shows the loss.
    trainer.train()
    trainer.save_model(out / "adapter")

    scores, labels, _ = trainer.predict(read(tokenizer, TOPICS, held_out=True))
    accuracy = (scores.argmax(axis=1) == labels).mean()
    print(f"{name}: {network.result.status}, accuracy on all six topics {accuracy:.1%}")
    return network.result.exit_code


if __name__ == "__main__":
    sys.exit(main())
