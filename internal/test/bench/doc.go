// Package bench measures the agent beside tar, Ignition and cloud-init. Its
// tests are behind the build tag bench, print figures and judge none of them;
// `make bench` runs them.
package bench
