"""One site's script, written for the framework that `NAME:FRAMEWORK` names. It prints its model."""

import hashlib
import os
import sys

import torch

from tests.torch.sites import accuracy, blobs, join, loss_of, net

NAME = os.environ["P2PAGENT_NAME"]
SITE, STEPS = int(NAME[1:]), int(os.environ.get("STEPS", 300))
ROWS = torch.utils.data.TensorDataset(*blobs(SITE, 640, int(os.environ.get("RANK", 0))))
OPTIONS = {"validate": lambda model: loss_of(model, *blobs(SITE, 100, 99))}


def batches(loader):
    while True:
        yield from loader


def plain(model, optimizer, loader, backward=torch.Tensor.backward):
    with join(model, optimizer, **OPTIONS) as agent:
        for _, batch in zip(range(STEPS), batches(loader), strict=False):
            optimizer.zero_grad()
            backward(loss := loss_of(model, *batch))
            optimizer.step()
            agent.log(loss=loss)
    return agent.result


def with_ddp(model):
    torch.distributed.init_process_group("gloo")
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    result = plain(wrapped, optimizer, torch.utils.data.DataLoader(ROWS, 16))
    moments = torch.cat([state["exp_avg_sq"].flatten() for state in optimizer.state.values()])
    print("moments", hashlib.sha256(moments.numpy().data).hexdigest(), flush=True)
    torch.distributed.destroy_process_group()
    return result


def with_accelerate(model):
    import accelerate

    helper, loader = accelerate.Accelerator(cpu=True), torch.utils.data.DataLoader(ROWS, 32)
    prepared = helper.prepare(model, torch.optim.Adam(model.parameters(), 0.02), loader)
    return plain(*prepared, helper.backward)


def with_transformers(model):
    import transformers

    from p2pagent.transformers import P2PTrainerCallback

    class Trainer(transformers.Trainer):
        def compute_loss(self, model, inputs, **_):
            return loss_of(model, inputs["rows"], inputs["labels"])

    options = {"max_steps": STEPS, "learning_rate": 0.03, "logging_steps": 10, "use_cpu": True}
    options |= {"per_device_train_batch_size": 16, "gradient_accumulation_steps": 2}
    options |= {"remove_unused_columns": False, "save_strategy": "no", "disable_tqdm": True}
    rows, callback = [{"rows": x, "labels": y} for x, y in ROWS], P2PTrainerCallback(**OPTIONS)
    arguments = transformers.TrainingArguments(f"trainer-{NAME}", **options)
    Trainer(model, arguments, train_dataset=rows, callbacks=[callback]).train()
    return callback.result


def with_lightning(model):
    import lightning

    from p2pagent.lightning import P2PLightningCallback

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self._modules.update(model._modules)

        def forward(self, rows):
            return model(rows)

        def training_step(self, batch):
            return loss_of(self, *batch)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.02)

    class Averaging(lightning.Callback):
        def on_train_end(self, trainer, module):
            model[0].bias.data.mul_(0.999)

    callback = P2PLightningCallback(**OPTIONS)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    callbacks = [callback, Averaging()]
    trainer = lightning.Trainer(accelerator="cpu", max_steps=STEPS, callbacks=callbacks, **quiet)
    trainer.fit(Module(), torch.utils.data.DataLoader(ROWS, 32))
    return callback.result


def main():
    torch.set_num_threads(1)
    [framework] = [word.partition(":")[2] for word in sys.argv if word.startswith(f"{NAME}:")]
    result = globals()[f"with_{framework}"](model := net(12))
    weights = torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy()
    digest = hashlib.sha256(weights.data).hexdigest()
    print(f"ends as {result.status} with {digest} at {accuracy(model):.2f}\n", end="", flush=True)


if __name__ == "__main__":
    main()
