// Package test is the folder of the test suites and their helpers. The product
// imports nothing from it. Its own test checks how the module is laid out.
package test
