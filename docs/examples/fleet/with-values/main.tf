# Joins a signed bundle and one machine's values into user-data. It needs no provider and no key.

variable "bundle" {
  description = "The path of the signed bundle. It may be sealed."
  type        = string
}

variable "values" {
  description = "The machine's values, by the names that the bundle declares."
  type        = map(string)
}

locals {
  # Base64 keeps the signed bytes as they are. No line of it, or of yamlencode's, can be the boundary.
  user_data = <<-EOT
    MIME-Version: 1.0
    Content-Type: multipart/mixed; boundary="=textar="

    --=textar=
    Content-Type: application/x-textar
    Content-Transfer-Encoding: base64

    ${join("\n", regexall(".{1,76}", filebase64(var.bundle)))}
    --=textar=
    Content-Type: text/x-textar-values

    ${yamlencode(var.values)}
    --=textar=--
  EOT
}

output "user_data" {
  description = "For an argument that takes text, such as user_data."
  value       = local.user_data
}

output "user_data_base64" {
  description = "The same, compressed, for an argument that takes base64, such as user_data_base64 or custom_data."
  value       = base64gzip(local.user_data)
}
