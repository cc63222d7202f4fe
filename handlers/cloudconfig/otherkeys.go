package cloudconfig

import "strings"

// otherKeys are the keys of cloud-init's top level that no module carries out.
// A module that has one of them takes its place.
func otherKeys() keys {
	all := keys{}
	for name := range strings.FieldsSeq(`allow_public_ssh_keys ansible apk_repos apt_pipelining apt_sources authkey_hash autoinstall
	byobu_by_default chef cloud_config_modules cloud_final_modules cloud_init_modules datasource datasource_list
	debconf_selections def_log_file manual_cache_clean syslog_fix_perms
	device_aliases disable_ec2_metadata disable_root_opts disk_setup drivers fan fs_setup growpart grub_dpkg keyboard
	landscape lxd manage_resolv_conf mcollective merge_how merge_type migrate network no_ssh_fingerprints output
	phone_home puppet random_seed reporting resize_rootfs resolv_conf rh_subscription rsyslog salt_minion snap spacewalk
	ssh ssh_fp_console_blacklist ssh_import_id ssh_key_console_blacklist ssh_publish_hostkeys ssh_quiet_keygen
	system_info ubuntu_advantage ubuntu_pro updates vendor_data wireguard zypper`) {
		all[name] = unsupported(useFilesOrRuncmd)
	}
	return all
}

const useFilesOrRuncmd = "remove it, or do its work with files or runcmd"
