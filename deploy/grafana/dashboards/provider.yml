apiVersion: 1
providers:
  - name: cednode
    type: file
    options: {path: /etc/grafana/provisioning/dashboards}
