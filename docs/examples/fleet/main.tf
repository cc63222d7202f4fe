locals {
  machines = {
    server = { role = "server", site = "ams1" }
    agent  = { join = "192.0.2.10", site = "ams1" }
  }
}

module "user_data" {
  source   = "./with-values"
  for_each = local.machines

  bundle = "${path.module}/fleet.textar"
  values = each.value
}

# This stands for a cloud's machine, which other user-data would replace.
resource "terraform_data" "machine" {
  for_each         = module.user_data
  triggers_replace = each.value.user_data
}

output "server" {
  value = module.user_data["server"].user_data
}

output "agent" {
  value = module.user_data["agent"].user_data_base64
}
