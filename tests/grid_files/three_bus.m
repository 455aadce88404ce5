function mpc = three_bus
% Made up for the tests: Zürich, Genève and Köln.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	10	3	0	0	0	0	1	1	0	230	1	1.1	0.9;
	20	1	30.5	0	0	0	1	1	0	230	1	1.1	0.9;
	30	2	120	0	0	0	1	1	0	230	1	1.1	0.9;
];
mpc.gen = [
	10	0	0	0	0	1	100	1	200	0;
	30	0	0	0	0	1	100	1	150	5;
];
mpc.branch = [
	10	20	0.01	0.1	0	0	0	0	0	0	1	-360	360;
	20	30	0.01	0.1	0	0	0	0	0.98	1	1	-360	360;
	10	30	0.01	0.1	0	60	0	0	0	0	1	-360	360;
];
mpc.gencost = [
	2	0	0	3	0.01	10	0;
	2	0	0	3	0.02	30	0;
];
mpc.bus_name = {'Zürich; 50%'; 'Genève [GE'; 'Köln''s'};
