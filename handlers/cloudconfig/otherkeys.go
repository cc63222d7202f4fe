package cloudconfig

import "strings"

// otherKeys are the keys of the top level that people write and no module
// carries out. A module that has one of them takes its place.
func otherKeys() keys {
	all := keys{}
	add := func(names string, s *shape) {
		for name := range strings.FieldsSeq(names) {
			all[name] = s
		}
	}

	// These only steer cloud-init itself.
	add("merge_how merge_type", ignored("is ignored; the entries are read together, so their lists add up and a later setting wins"))
	add("output def_log_file log_cfgs syslog_fix_perms reporting", ignored("is ignored; the output goes to the journal and the agent's log"))
	add("cloud_init_modules cloud_config_modules cloud_final_modules", ignored("is ignored; every key that is given is carried out, in a fixed order"))
	add("datasource datasource_list", ignored("is ignored; the policy's boot.sources says where a bundle comes from"))
	add("vendor_data vendor_data2", ignored("is ignored; vendor-data is never read"))
	add("updates migrate manual_cache_clean launch_index version warnings unverified_modules", ignored("is ignored; it only steers cloud-init"))
	add("random_seed", ignored("is ignored; the kernel and systemd seed the random number generator"))
	add("byobu_by_default", ignored("is ignored; to start byobu at login, run byobu-enable as the user"))

	// cloud-init ignores these in user-data too.
	add("local_hostname", ignored("is ignored, since it is a key of meta-data; the key here is hostname"))
	add("instance_id dsmode", ignored("is ignored, since it is a key of meta-data"))
	add("public_keys", ignored("is ignored, since it is a key of meta-data; the key here is ssh_authorized_keys"))
	add("network", ignored("is ignored, as cloud-init ignores it in user-data; give it an entry of type text/x-network-config"))
	add("debconf_selections", ignored("is ignored, as cloud-init ignores it here; it belongs under apt"))
	add("repo_update repo_upgrade", ignored("is ignored, since only Amazon Linux's cloud-init reads it; the keys are package_update and package_upgrade"))
	add("debug verbose", ignored("is ignored, as cloud-init ignores it"))

	// cloud-init acts on these.
	add("ansible chef puppet salt_minion mcollective",
		unsupported("list its package under packages, write its configuration with write_files, and start it from runcmd"))
	add("landscape", unsupported("list landscape-client under packages, and run landscape-config from runcmd"))
	add("lxd", unsupported("install LXD with snap, and run lxd init from runcmd"))
	add("ubuntu_pro ubuntu_advantage", unsupported("run pro attach from runcmd"))
	add("rh_subscription", unsupported("run subscription-manager register from bootcmd"))
	add("spacewalk", unsupported("run rhnreg_ks from bootcmd"))
	add("drivers", unsupported("run ubuntu-drivers install from runcmd"))
	add("fan", unsupported("list ubuntu-fan under packages, and write /etc/network/fan with write_files"))
	add("wireguard", unsupported("list wireguard-tools under packages, write /etc/wireguard/NAME.conf with write_files, and start wg-quick@NAME from runcmd"))
	add("grub_dpkg", unsupported("set grub's answers with apt.debconf_selections, or remove it"))
	add("apk_repos", unsupported("write /etc/apk/repositories with write_files"))
	add("zypper", unsupported("list the repositories under yum_repos, which zypper reads too"))
	add("apt_get_command apt_get_wrapper", unsupported("set apt's options with apt.conf, or run apt-get from runcmd"))
	add("apt_mirror_search_dns", unsupported("name the mirror in apt.primary"))
	add("rsyslog_dir rsyslog_filename", unsupported("use rsyslog.config_dir and rsyslog.config_filename"))
	add("autoinstall", refused("is for Ubuntu's installer, which this is not; move the keys under its user-data to the top level"))
	return all
}
