"""Save the gradient of every training step: python learn_gradient.py STUDY PROCESSES FOLDER"""

import sys

import lightning
import torch

import diffopf
from diffopf import learn


class Recorder(lightning.Callback):
    def __init__(self):
        self.gradients = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.gradients.append(
            torch.cat(
                [weight.grad.flatten() for weight in module.policy.parameters() if weight.requires_grad]
            )
        )
        self.rank, self.processes = trainer.global_rank, trainer.world_size


def gradients(study, processes, folder=None):
    """Of both stages. Batches are odd, the last one holds one hour, and the loss has a CVaR."""
    recorder = Recorder()
    learn.train(
        diffopf.load_study(study),
        scenario_count=8,
        score_epochs=1,
        cost_epochs=1,
        cost_weight=0.8,
        tail_weight=0.5,
        tail_level=0.8,
        batch_size=33,
        hours=67,
        folder=folder,
        progress=False,
        trainer_options={"accelerator": "cpu", "devices": processes, "callbacks": [recorder]},
    )
    return recorder


if __name__ == "__main__":
    done = gradients(sys.argv[1], int(sys.argv[2]), sys.argv[3])
    torch.save((done.processes, torch.stack(done.gradients)), f"{sys.argv[3]}/gradients{done.rank}.pt")
