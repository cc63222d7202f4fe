package cloudconfig

import (
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
)

// otherKeys are the keys of the top level that people write and no module
// carries out. A module that has one of them takes its place.
func otherKeys() shape.Keys {
	all := shape.Keys{}
	add := func(names string, s *shape.Shape) {
		for name := range strings.FieldsSeq(names) {
			all[name] = s
		}
	}

	// These only steer cloud-init itself.
	add("merge_how merge_type", shape.Ignored("is ignored; the entries are read together, so their lists add up and a later setting wins"))
	add("output def_log_file log_cfgs syslog_fix_perms reporting", shape.Ignored("is ignored; the output goes to the journal and the agent's log"))
	add("cloud_init_modules cloud_config_modules cloud_final_modules", shape.Ignored("is ignored; every key that is given is carried out, in a fixed order"))
	add("datasource datasource_list", shape.Ignored("is ignored; the policy's boot.sources says where a bundle comes from"))
	add("vendor_data vendor_data2", shape.Ignored("is ignored; vendor-data is never read"))
	add("updates migrate manual_cache_clean launch_index version warnings unverified_modules", shape.Ignored("is ignored; it only steers cloud-init"))
	add("random_seed", shape.Ignored("is ignored; the kernel and systemd seed the random number generator"))
	add("byobu_by_default", shape.Ignored("is ignored; to start byobu at login, run byobu-enable as the user"))

	// cloud-init ignores these in user-data too.
	add("local_hostname", shape.Ignored("is ignored, since it is a key of meta-data; the key here is hostname"))
	add("instance_id dsmode", shape.Ignored("is ignored, since it is a key of meta-data"))
	add("public_keys", shape.Ignored("is ignored, since it is a key of meta-data; the key here is ssh_authorized_keys"))
	add("network", shape.Ignored("is ignored, as cloud-init ignores it in user-data; give it an entry of type text/x-network-config"))
	add("debconf_selections", shape.Ignored("is ignored, as cloud-init ignores it here; it belongs under apt"))
	add("repo_update repo_upgrade", shape.Ignored("is ignored, since only Amazon Linux's cloud-init reads it; the keys are package_update and package_upgrade"))
	add("debug verbose", shape.Ignored("is ignored, as cloud-init ignores it"))

	// cloud-init acts on these.
	add("ansible chef puppet salt_minion mcollective",
		shape.Unsupported("list its package under packages, write its configuration with write_files, and start it from runcmd"))
	add("landscape", shape.Unsupported("list landscape-client under packages, and run landscape-config from runcmd"))
	add("lxd", shape.Unsupported("install LXD with snap, and run lxd init from runcmd"))
	add("ubuntu_pro ubuntu_advantage", shape.Unsupported("run pro attach from runcmd"))
	add("rh_subscription", shape.Unsupported("run subscription-manager register from bootcmd"))
	add("spacewalk", shape.Unsupported("run rhnreg_ks from bootcmd"))
	add("drivers", shape.Unsupported("run ubuntu-drivers install from runcmd"))
	add("fan", shape.Unsupported("list ubuntu-fan under packages, and write /etc/network/fan with write_files"))
	add("wireguard", shape.Unsupported("list wireguard-tools under packages, write /etc/wireguard/NAME.conf with write_files, and start wg-quick@NAME from runcmd"))
	add("grub_dpkg", shape.Unsupported("set grub's answers with apt.debconf_selections, or remove it"))
	add("apk_repos", shape.Unsupported("write /etc/apk/repositories with write_files"))
	add("zypper", shape.Unsupported("list the repositories under yum_repos, which zypper reads too"))
	add("apt_get_command apt_get_wrapper", shape.Unsupported("set apt's options with apt.conf, or run apt-get from runcmd"))
	add("apt_mirror_search_dns", shape.Unsupported("name the mirror in apt.primary"))
	add("rsyslog_dir rsyslog_filename", shape.Unsupported("use rsyslog.config_dir and rsyslog.config_filename"))
	add("autoinstall", shape.Refused("is for Ubuntu's installer, which this is not; move the keys under its user-data to the top level"))
	return all
}
